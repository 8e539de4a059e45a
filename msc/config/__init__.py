"""The configuration file, which describes a whole lab: MSCs, links, BSSs, groups, subscribers."""

from msc.config.loader import ConfigError, load, parse
from msc.config.model import Config

__all__ = ["Config", "ConfigError", "load", "parse"]
