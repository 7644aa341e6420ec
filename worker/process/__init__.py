"""The API that a process is written against, and what happens inside one run of an instance."""
