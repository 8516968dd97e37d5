"""One file for each logger's format. It recognises the format, and hands a plain table on."""
