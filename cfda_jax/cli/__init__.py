"""The command line.

`app` is the entry point, `arguments` has the flags, and `commands` runs a command. Each command has a file, whose `run`
takes the flags and the paths of `inputs`, writes to `results`, and gives what the report is to show.
"""
