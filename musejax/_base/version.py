"""The release. Stored runs record it, and compare a problem's leaves only within one."""

VERSION = "0.4.0"
