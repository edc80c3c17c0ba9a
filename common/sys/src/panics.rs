//! Ending the process when any thread panics, so that its supervisor starts a healthy one.

use std::cell::Cell;
use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::thread;

/// The same as when a Rust program's first thread panics.
const EXIT_STATUS: libc::c_int = 101;

thread_local! {
    static IS_CAUGHT: Cell<bool> = const { Cell::new(false) };
}

/// From now on a panic on any thread is told to `say`, and ends the process with status 101.
///
/// It leaves no core dump, which might have to go to a disk that this very process serves.
pub fn exit_on_panic(say: fn(fmt::Arguments<'_>)) {
    panic::set_hook(Box::new(move |panic| {
        let thread: thread::Thread = thread::current();
        let name: &str = thread.name().unwrap_or("unnamed");
        let message: &str = panic.payload_as_str().unwrap_or("no message");
        if let Some(place) = panic.location() {
            say(format_args!("thread {name} panicked at {place}: {message}"));
        }
        if !IS_CAUGHT.get() {
            // SAFETY: it ends the process, and runs no handler that could meet another thread's state.
            unsafe { libc::_exit(EXIT_STATUS) }
        }
    }));
}

/// For a parser of others' data that may panic. None if it did, and the process goes on.
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    let was_caught: bool = IS_CAUGHT.replace(true);
    let outcome: Option<T> = panic::catch_unwind(AssertUnwindSafe(work)).ok();
    IS_CAUGHT.set(was_caught);
    outcome
}
