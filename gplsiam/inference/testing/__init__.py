"""Tests of terms, of hypotheses and of one fit against another."""
