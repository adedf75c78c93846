"""The R package, which `fastboot info` says how to install."""
