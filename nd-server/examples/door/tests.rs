//! Runs the example as a server on loopback, with no privilege.

use crate::door::LINE;
use nd_base::Refusal;
use nd_control::{Reply, Request, Status};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

/// Names the settings of the copy of this test that acts as the server.
const SERVER_CONFIG: &str = "ND_EXAMPLE_CONFIG";
const PATIENCE: Duration = Duration::from_secs(60);

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Waits for the server to start, if it has not.
fn status(server: &mut Server, folder: &Path) -> Status {
    let deadline: Instant = Instant::now() + PATIENCE;
    loop {
        if let Ok(Reply::Status(status)) =
            nd_control::ask(&folder.join("control"), &Request::Status)
        {
            return *status;
        }
        assert_eq!(server.0.try_wait().unwrap(), None, "the server has ended");
        assert!(Instant::now() < deadline, "the server does not answer");
        thread::sleep(Duration::from_millis(20));
    }
}

fn connect(address: &str) -> TcpStream {
    let stream: TcpStream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

#[test]
fn a_door_from_outside_is_configured_checked_and_reported_like_the_others() {
    if let Some(config) = env::var_os(SERVER_CONFIG) {
        crate::program().run_with(vec!["nd-server".into(), "--config".into(), config]);
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let folder: &Path = folder.path();
    let mut disk: Vec<u8> = vec![0; 8192];
    disk[600..603].copy_from_slice(&[0xab, 0xcd, 0xef]);
    fs::write(folder.join("disk"), disk).unwrap();
    fs::write(folder.join("nd.local"), "user 127.0.0.1 0 disk 0 -1 -1\nson\n").unwrap();
    let http: String = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let settings: String = format!(
        "line = '127.0.0.1:0'\nhttp = '{http}'\ninterface = 'lo'\nthreads = 2\n\
         udp = 'off'\nip = 'off'\nrdma = 'off'\nlocal-units = 'off'\n\
         table = 'nd.local'\nstate-dir = 'state'\ncontrol = 'control'\n"
    );
    fs::write(folder.join("nd.toml"), settings).unwrap();
    let mut command = Command::new(env::current_exe().unwrap());
    command.env(SERVER_CONFIG, folder.join("nd.toml")).stdout(Stdio::null());
    let mut server = Server(command.spawn().unwrap());

    let address: String = status(&mut server, folder).activity.transports[&LINE].address.clone();
    let mut client = BufReader::new(connect(&address));
    let mut ask = |line: &str| {
        writeln!(client.get_mut(), "{line}").unwrap();
        let mut answer = String::new();
        client.read_line(&mut answer).unwrap();
        answer.trim_end().to_owned()
    };
    assert_eq!(ask("open nd1"), format!("error {}", Refusal::NoSuchUnit));
    assert_eq!(ask("open nd0"), "ok 8192");
    assert_eq!(ask("read 600 3"), "ok abcdef");
    for past_the_end in ["read 8190 3", "read 18446744073709551615 3", "read 0 4000000000"] {
        assert_eq!(ask(past_the_end), "error Invalid argument");
    }

    let Status { activity, refusals, .. } = status(&mut server, folder);
    let counters = activity.transports[&LINE].counters;
    assert_eq!((counters.reads, counters.read_bytes, counters.errors), (1, 3, 3));
    assert_eq!(activity.sessions[0].transport, LINE);
    assert_eq!((&*activity.open_units[0].unit, activity.open_units[0].transport), ("nd0", LINE));
    assert_eq!(refusals.counts["line"], 4, "one by the core, and three by the poll group");

    let mut page: TcpStream = connect(&http);
    write!(page, "GET /metrics HTTP/1.1\r\nHost: {http}\r\nConnection: close\r\n\r\n").unwrap();
    let mut metrics = String::new();
    page.read_to_string(&mut metrics).unwrap();
    assert!(metrics.contains("read_bytes_total{transport=\"line\"} 3\n"), "{metrics}");
}
