"""The parts of the differential run: its data sets, survproc's answers, and the known differences."""
