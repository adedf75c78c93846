"""The one way in which a request is answered: check it, bind it to a structure, run it."""
