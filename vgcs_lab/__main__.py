"""The entry point of `vgcs-lab` and of `python -m vgcs_lab`."""

from msc.launch import launch


def main() -> None:
    launch("vgcs_lab.cli")


if __name__ == "__main__":
    main()
