"""The request path: from a credential to an allow or a denial. Nothing here can change a key's rights."""
