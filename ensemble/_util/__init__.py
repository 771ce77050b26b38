"""Helpers that know no physics: text files, wording, threads, memory and compiling."""
