"""The running worker: intake, running instances, the sweeper and the outbox."""
