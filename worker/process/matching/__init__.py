"""Finding the entry that is a call's in a resumed run, and seeing where the code and the journal disagree."""
