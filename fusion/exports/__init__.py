"""Results in the forms that other tools read: files, the report and Cursor-on-Target."""
