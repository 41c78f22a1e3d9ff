"""The policies that ``risdfrc train`` trains on shaped rewards."""
