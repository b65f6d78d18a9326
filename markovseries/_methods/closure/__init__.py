"""The closure: every order inside a window of sites, with the equations closed at its edge."""
