"""Who is there: populations of discrete absorbers, their draws and their means."""
