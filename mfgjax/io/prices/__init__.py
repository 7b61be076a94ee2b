"""Price files, as vendors write them. `read` lists the steps."""
