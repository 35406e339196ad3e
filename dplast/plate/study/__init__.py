"""The paper's numerical study, as a report."""
