"""What is said of a MATLAB variable that is no plain array, whichever version of the format holds it."""

REFUSALS = {
    "cell": "is a cell array; join its cells into one array, with vertcat(c{:}) for rows or cat(3, c{:}) for a stack",
    "struct": "is a struct, or an array of them; save plain arrays, with a stack's instances along the last axis",
    "string": "is a MATLAB string, which only MATLAB can read; write it in single quotes, as 'zf', or use char()",
    "object": "is a sparse array or an object; save a full array, and text in single quotes",
}
