"""The paper's own update rules, in each of its forms of coordination."""
