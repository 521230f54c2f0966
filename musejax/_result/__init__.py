"""What a run found: mergeable statistics, intervals, warnings and stored forms."""
