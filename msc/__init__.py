"""An anchor MSC emulator for voice group calls."""
