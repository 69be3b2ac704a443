"""From the files and services that hold strain, segments and banks to what the planner chooses among."""
