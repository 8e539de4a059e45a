"""The operations of a node, and the HTTP API, subcommands and console that offer them."""
