"""Who may change what, and the changes. Every operation authorises and audits here, below HTTP."""
