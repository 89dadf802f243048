"""The one reader of users' tables. A column means the same to every part of the package."""
