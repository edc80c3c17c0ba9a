//! Closing a file can wait for its disk: the last close of a device writes it back, and that of a deleted file frees it.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::thread;

thread_local! {
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
}

/// From now on, each [`SlowToClose`] that this thread drops is closed on a thread of its own.
pub fn close_in_background() {
    MAY_WAIT.set(false);
}

/// A file, or something that keeps one open, that is closed in the background if the dropping thread must not block.
#[derive(Debug)]
pub struct SlowToClose<T: Send + 'static>(ManuallyDrop<T>);

impl<T: Send + 'static> SlowToClose<T> {
    /// Wraps `value`. See [`close_in_background`].
    pub fn new(value: T) -> Self {
        Self(ManuallyDrop::new(value))
    }
}

impl<T: Send + 'static> Deref for SlowToClose<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Send + 'static> Drop for SlowToClose<T> {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let value: T = unsafe { ManuallyDrop::take(&mut self.0) };
        if !MAY_WAIT.get() {
            // If no thread can be started, it is closed on this one.
            let builder = thread::Builder::new().name("close".into()).stack_size(256 << 10);
            let _ = builder.spawn(move || drop(value));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc::{Sender, channel};

    struct Witness(Sender<thread::ThreadId>);

    impl Drop for Witness {
        fn drop(&mut self) {
            self.0.send(thread::current().id()).unwrap();
        }
    }

    #[test]
    fn only_a_thread_that_may_wait_closes_for_itself() {
        let (sender, closers) = channel();
        drop(SlowToClose::new(Witness(sender.clone())));
        assert_eq!(closers.try_recv(), Ok(thread::current().id()));
        let dropper = thread::spawn(|| {
            close_in_background();
            drop(SlowToClose::new(Witness(sender)));
        });
        assert_ne!(closers.recv().unwrap(), dropper.thread().id());
    }
}
