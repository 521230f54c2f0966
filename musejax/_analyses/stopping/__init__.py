"""The paper's Algorithm 3: when to stop."""
