"""The entry point of `vgcs-bss` and of `python -m bss_stub`."""

from msc.launch import launch


def main() -> None:
    launch("bss_stub.cli")


if __name__ == "__main__":
    main()
