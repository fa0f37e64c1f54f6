"""The integrated model (X.1243, 9.2): a filter that Postfix or Sendmail consults."""
