"""The entry point of `vgcs-msc` and of `python -m msc`."""

from msc.launch import launch


def main() -> None:
    launch("msc.cli")


if __name__ == "__main__":
    main()
