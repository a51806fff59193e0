"""Radios without GNU Radio: the emulated device, and opening and setting up a USRP."""
