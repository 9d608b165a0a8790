"""The HTTP interface: thin routes, one file per resource."""
