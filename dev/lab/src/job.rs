//! Background commands in a tool guest.

use std::fs;
use std::path::PathBuf;

use crate::network::serial_number;
use crate::process::show_if_failing;
use crate::{Guest, Signal, quote, wait_until};

/// Shell text that runs in a tool guest until it or the guest ends. Its output is shown if the test fails.
pub struct Job {
    guest: Guest,
    script: String,
    files: PathBuf,
}

impl Guest {
    /// Starts shell text in the background of a tool guest.
    #[track_caller]
    pub fn spawn(&self, script: &str) -> Job {
        Job::start(self, script)
    }
}

impl Job {
    #[track_caller]
    fn start(guest: &Guest, script: &str) -> Self {
        let files = guest.shared().join(format!(".job-{}", serial_number()));
        let stem = quote(&files);
        let text = quote(script);
        // With job control on, the script gets a process group of its own.
        guest.check(&format!(
            "(set +e -m; bash -c {text} & echo $! > {stem}.pid; set +m; wait $! 2> /dev/null; echo $? > {stem}.status) \
                > {stem}.out 2>&1 &"
        ));
        let job = Self { guest: guest.clone(), script: script.to_owned(), files };
        wait_until("the job to start", || job.number("pid").is_some());
        job
    }

    /// Its process in the guest.
    pub fn id(&self) -> i32 {
        self.number("pid").expect("the job has started")
    }

    /// What it has printed so far, standard error included.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.files.with_extension("out")).unwrap_or_default())
            .into_owned()
    }

    /// False once it has ended, or its guest has.
    pub fn is_running(&self) -> bool {
        self.number("status").is_none() && self.guest.is_running()
    }

    /// Signals it and its children.
    pub fn signal(&self, signal: Signal) {
        if self.is_running() {
            self.guest.run(&format!("kill -s {signal} -- -{}", self.id()));
        }
    }

    /// Waits until it has printed `text`.
    #[track_caller]
    pub fn wait_for_output(&self, text: &str) {
        wait_until(&format!("{text:?} from `{}`", self.script), || {
            let running = self.is_running();
            let found = self.output().contains(text);
            assert!(found || running, "`{}` ended without printing {text:?}", self.script);
            found
        });
    }

    /// Waits for its end, and returns its status and output.
    #[track_caller]
    pub fn wait(&self) -> (i32, String) {
        wait_until(&format!("the end of `{}`", self.script), || !self.is_running());
        (self.number("status").expect("the guest outlives the job"), self.output())
    }

    fn number(&self, extension: &str) -> Option<i32> {
        fs::read_to_string(self.files.with_extension(extension))
            .ok()?
            .strip_suffix('\n')?
            .parse()
            .ok()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        show_if_failing(&self.script, || self.output());
    }
}
