"""Long work on the store itself, which only the command starts: imports, backups and pepper rotation."""
