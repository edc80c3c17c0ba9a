//! NVMe over Fabrics: PDUs, and every reader of a command.

use nvmf::tcp::{Framing, Parsed, Pdu};
use nvmf::{
    Command, Connect, Controller, Fabric, Identity, Listener, Lookup, Namespace, Subsystem, Usage,
};
use std::time::Duration;

const DISK: Namespace = Namespace { size: 1 << 30, is_read_only: false, identifier: 1 };

struct OneDisk;

impl Subsystem for OneDisk {
    fn ids(&self) -> Vec<u32> {
        vec![1]
    }

    fn namespace(&self, id: u32) -> Lookup {
        if id == 1 { Lookup::Active(DISK) } else { Lookup::Inactive }
    }

    fn usage(&self, _: Option<u32>) -> Usage {
        Usage::default()
    }

    fn listener(&self) -> Listener {
        Listener {
            fabric: Fabric::Tcp,
            address: ([192, 0, 2, 1], 4420).into(),
            subsystem: nvmf::uuid_nqn(1),
        }
    }
}

/// Reads `input` as a stream of NVMe/TCP PDUs, and gives each command to both kinds of controller.
pub fn nvme(mut input: &[u8]) {
    let _ = nvmf::rdma::parse_request(input);
    let mut controllers = [nvmf::DISCOVERY_NQN.into(), nvmf::uuid_nqn(1)].map(|subsystem| {
        Controller::new(
            Identity { id: 1, subsystem, serial: 1, fabric: Fabric::Tcp },
            Duration::ZERO,
        )
    });
    let mut framing = Framing::default();
    loop {
        let (pdu, size) = match framing.parse(input) {
            Ok(Parsed::Pdu(Pdu::Terminate, _)) => return,
            Ok(Parsed::Pdu(pdu, size)) => (pdu, size),
            Ok(Parsed::Needs(count)) => {
                assert!(count > input.len() && count < 256);
                return;
            }
            Err(violation) => {
                assert!(violation.termination(input).len() <= 152);
                return;
            }
        };
        let length = match pdu {
            Pdu::Command { carried: length, .. } | Pdu::Data { length, .. } => length as usize,
            _ => 0,
        };
        let Some((data, rest)) = input[size..].split_at_checked(length) else { return };
        input = rest;
        if let Pdu::Command { command, carried } = pdu {
            let length = nvmf::tcp::data_length(&command, carried).unwrap_or(0);
            assert!(length <= nvmf::MAX_TRANSFER);
            let _ = framing.before_data(&command, length);
            let _ = nvmf::rdma::Keyed::of(&command);
            let _ = Connect::parse(&command, data);
            for controller in &mut controllers {
                let _ = controller.answer(&command, length, &OneDisk);
                let _ = controller.take_event();
                controller.note_change(1);
                controller.note_error(1, &command, nvmf::Status::INVALID_FIELD);
            }
            stays_within_the_disk(&command, data);
        }
    }
}

fn stays_within_the_disk(command: &Command, data: &[u8]) {
    match nvmf::io::check_opcode(command).and_then(|()| nvmf::io::interpret(command, &DISK, data)) {
        Ok(nvmf::io::Work::Request(request)) => assert!(request.end() <= DISK.size),
        Ok(nvmf::io::Work::Discard(ranges)) => {
            assert!(ranges.iter().all(|range| range.end <= DISK.size))
        }
        Err(_) => {}
    }
}
