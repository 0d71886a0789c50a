"""The papers' studies: their configs, their exact values, and the verdicts on their claims."""
