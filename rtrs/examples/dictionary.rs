//! A key-value store over RTRS. The message is the key; a write stores a value and a read fetches it.
//!
//! `dictionary ADDRESS:PORT WORD...` serves on an address of an RDMA adapter, and is its own client: it stores each
//! word reversed, and fetches it again.

use nd_sys::wait_readable;
use nix::errno::Errno;
use rtrs::{
    Client, ClientConfig, ClientEvent, Direction, Lane, Listener, Payload, Policy, Route,
    ServerConfig, ServerEvent, ServerGroup,
};
use std::io::{Write, stdout};
use std::{collections::HashMap, error::Error, os::fd::AsFd, time::Instant};

/// The client chooses a read's length, so values come back padded with zeros.
const VALUE_SIZE: u32 = 256;

type Fallible<T> = Result<T, Box<dyn Error>>;

fn serve(mut group: ServerGroup) {
    let mut values: HashMap<Vec<u8>, Vec<u8>> = HashMap::new();
    loop {
        group.poll(Instant::now());
        while let Some(event) = group.next_event() {
            let ServerEvent::Request(mut request) = event else { continue };
            // The client can write the buffer at any time, so data is copied out of it and into it.
            let mut data: Vec<u8> = vec![0; request.length as usize];
            let result = match (request.direction, values.get(&*request.message)) {
                (Direction::Write, _) if request.buffer.copy_out(0, &mut data) => {
                    values.insert(request.message.to_vec(), data);
                    Ok(())
                }
                (Direction::Write, _) => Err(Errno::EMSGSIZE),
                (Direction::Read, Some(value)) => {
                    let length: usize = value.len().min(data.len());
                    data[..length].copy_from_slice(&value[..length]);
                    if request.buffer.copy_in(0, &data) { Ok(()) } else { Err(Errno::EMSGSIZE) }
                }
                (Direction::Read, None) => Err(Errno::ENOENT),
            };
            group.answer(request.key, request.buffer, result);
        }
        let due = group.prepare_to_sleep(Instant::now());
        wait_readable([Some(group.as_fd())], due);
    }
}

/// Drives the client until its session is up, or a request is answered.
fn wait(client: &mut Client) -> Fallible<Result<Vec<u8>, Errno>> {
    loop {
        let mut outcome = None;
        client.poll(Instant::now(), &mut |event| match event {
            ClientEvent::Up => outcome = Some(Ok(Ok(Vec::new()))),
            ClientEvent::Answer { result, .. } => outcome = Some(Ok(result.map(<[u8]>::to_vec))),
            ClientEvent::Down(error) => outcome = Some(Err(error)),
        });
        if let Some(outcome) = outcome {
            return Ok(outcome?);
        }
        let due = client.prepare_to_sleep(Instant::now());
        wait_readable([Some(client.as_fd())], due);
    }
}

fn main() -> Fallible<()> {
    let mut arguments = std::env::args().skip(1);
    let address = arguments.next().ok_or("usage: dictionary ADDRESS:PORT WORD...")?.parse()?;
    let words: Vec<String> = arguments.collect();

    let config = ServerConfig { queue_depth: 8, max_io_size: 4096, ..ServerConfig::default() };
    let (_listener, groups) = Listener::bind(address, config, 1, |_| true)?;
    for group in groups {
        std::thread::spawn(|| serve(group));
    }

    let mut client = Client::new(ClientConfig {
        name: "dictionary".into(),
        queue_depth: 8,
        max_io_size: VALUE_SIZE,
        policy: Policy::RoundRobin,
    })?;
    client.add_path(Route { source: None, server: address })?;
    client.start();
    wait(&mut client)??;

    for word in &words {
        let value: String = word.chars().rev().collect();
        client.submit(0, Lane::Data, word.as_bytes(), Payload::Write(value.as_bytes()))?;
        wait(&mut client)??;
    }
    for key in words.iter().map(String::as_str).chain(["missing"]) {
        client.submit(0, Lane::Data, key.as_bytes(), Payload::Read(VALUE_SIZE))?;
        match wait(&mut client)? {
            Ok(value) => {
                writeln!(stdout(), "{key} = {}", str::from_utf8(&value)?.trim_end_matches('\0'))?
            }
            Err(errno) => writeln!(stdout(), "{key}: {}", errno.desc())?,
        }
    }
    Ok(())
}
