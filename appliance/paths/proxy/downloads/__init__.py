"""What the POP3 and IMAP proxies share."""
