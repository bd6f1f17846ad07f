"""Where runs are made: in this process, in workers, or through an executor."""
