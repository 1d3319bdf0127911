"""All that touches Lightning's `Trainer`: batches, streams, stopping, restarts, threads and isolation."""
