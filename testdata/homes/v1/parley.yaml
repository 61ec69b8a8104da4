aip: aip:web:bob.invalid/bob
