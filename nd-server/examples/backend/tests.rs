//! Runs the example as a server on loopback, with no privilege, and reads its unit over NBD.

use nd_base::Transport;
use nd_control::{Reply, Request, Status};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

/// Names the settings of the copy of this test that acts as the server.
const SERVER_CONFIG: &str = "ND_EXAMPLE_CONFIG";
const TIMEOUT: Duration = Duration::from_secs(60);
const SETTINGS: &str =
    "nbd = '127.0.0.1:0'\ninterface = 'lo'\nudp = 'off'\nip = 'off'\nrdma = 'off'
local-units = 'off'\ntable = 'nd.local'\nstate-dir = 'state'\ncontrol = 'control'\n";
const NBD_CMD_READ: u16 = 0;
const NBD_CMD_WRITE: u16 = 1;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn status(folder: &Path) -> Status {
    let started: Instant = Instant::now();
    loop {
        match nd_control::ask(&folder.join("control"), &Request::Status) {
            Ok(Reply::Status(status)) => return *status,
            _ => assert!(started.elapsed() < TIMEOUT, "the server does not answer"),
        }
        thread::sleep(Duration::from_millis(20));
    }
}

fn receive<const N: usize>(stream: &mut TcpStream) -> io::Result<[u8; N]> {
    let mut bytes: [u8; N] = [0; N];
    stream.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// NBD's oldest way to open an export. Returns its size too.
fn open(address: &str, unit: &str) -> io::Result<(TcpStream, u64)> {
    let mut stream: TcpStream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    receive::<18>(&mut stream)?;
    let length: [u8; 4] = (unit.len() as u32).to_be_bytes();
    stream.write_all(&[b"\0\0\0\x03IHAVEOPT\0\0\0\x01", &length[..], unit.as_bytes()].concat())?;
    let size: u64 = u64::from_be_bytes(receive(&mut stream)?);
    receive::<2>(&mut stream)?;
    Ok((stream, size))
}

/// For the first sector. Returns the reply's error.
fn send(stream: &mut TcpStream, command: u16, data: &[u8]) -> u32 {
    let header: [&[u8]; 4] =
        [b"\x25\x60\x95\x13\0\0", &command.to_be_bytes(), &[0; 16], b"\0\0\x02\0"];
    stream.write_all(&[&header.concat(), data].concat()).unwrap();
    let reply: [u8; 16] = receive(stream).unwrap();
    u32::from_be_bytes(reply[4..8].try_into().unwrap())
}

#[test]
fn a_backend_from_outside_is_served_checked_and_renewed_like_the_others() {
    if let Some(config) = env::var_os(SERVER_CONFIG) {
        crate::program().run_with(vec!["nd-server".into(), "--config".into(), config]);
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let folder: &Path = folder.path();
    fs::write(folder.join("disk"), [0; 4096]).unwrap();
    fs::write(folder.join("nd.local"), "user 127.0.0.1 0 disk 0 -1 -1\nson\n").unwrap();
    fs::write(folder.join("nd.toml"), SETTINGS).unwrap();
    let mut command = Command::new(env::current_exe().unwrap());
    command.env(SERVER_CONFIG, folder.join("nd.toml")).stdout(Stdio::null());
    let _server = Server(command.spawn().unwrap());
    let address: String = status(folder).activity.transports[&Transport::Nbd].address.clone();

    assert!(open(&address, "ndp6").is_err());
    let (mut unit, size) = open(&address, "ndp7").unwrap();
    assert_eq!(size, 512);
    assert_eq!(status(folder).activity.open_units[0].unit, "ndp7");
    assert_eq!(send(&mut unit, NBD_CMD_WRITE, &[1; 512]), nd_base::Errno::EPERM as u32);

    let reloaded: Reply = nd_control::ask(&folder.join("control"), &Request::Reload).unwrap();
    assert!(matches!(reloaded, Reply::Done { .. }), "{reloaded:?}");
    assert_eq!(send(&mut unit, NBD_CMD_READ, &[]), 0);
    assert!(receive::<512>(&mut unit).unwrap().starts_with(b"127.0.0.1\n\0"));
}
