//! The tests are in `tests/`, one file to a subject. They are built on [`nd_lab`].
