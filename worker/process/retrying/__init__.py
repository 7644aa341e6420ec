"""What `worker retry` does to a journal, and how the calls that followed the failure are found again."""
