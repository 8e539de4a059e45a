"""The codecs, which convert between octets and frozen dataclasses. Each protocol has a module."""
