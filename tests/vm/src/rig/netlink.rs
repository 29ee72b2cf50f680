// SPDX-License-Identifier: GPL-2.0
//! Requests that tc would never send, and a faster way to send those that it would.

use std::os::fd::AsRawFd;

use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{self, MsgFlags};

use super::ns::{DEV, Ns};

pub const NESTED: u16 = libc::NLA_F_NESTED as u16;
const CREATE: u16 = (libc::NLM_F_CREATE | libc::NLM_F_EXCL) as u16;
/// [`super::ns::OURS`].
const HANDLE: u32 = 0x00c0_0000;
const ROOT: u32 = u32::MAX;

pub fn attribute(kind: u16, payload: &[u8]) -> Vec<u8> {
    let mut bytes = [(payload.len() as u16 + 4).to_ne_bytes(), kind.to_ne_bytes()].concat();
    bytes.extend(payload);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// `TCA_OPTIONS` around these attributes.
pub fn options(attributes: &[u8]) -> Vec<u8> {
    attribute(libc::TCA_OPTIONS | NESTED, attributes)
}

pub fn message(kind: u16, flags: u16, body: &[u8]) -> Vec<u8> {
    let length = 16 + body.len() as u32;
    [
        &length.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        body,
    ]
    .concat()
}

/// A `tcmsg` about the qdisc under test, and its attributes.
pub fn about(kind: &str, device: u32, attributes: &[u8]) -> Vec<u8> {
    let header = [0, device, HANDLE, ROOT, 0].map(u32::to_ne_bytes);
    [
        header.as_flattened(),
        &attribute(libc::TCA_KIND, format!("{kind}\0").as_bytes()),
        attributes,
    ]
    .concat()
}

#[derive(Debug, PartialEq)]
pub struct Refusal {
    pub errno: Errno,
    /// The extended acknowledgement's text, or nothing.
    pub message: String,
}

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self {
            errno,
            message: String::new(),
        }
    }
}

/// Asks about the root qdisc of [`DEV`].
pub struct Netlink {
    socket: Socket,
    device: u32,
    pub kind: &'static str,
}

impl Netlink {
    pub fn new(ns: &Ns, kind: &'static str) -> Self {
        let socket = ns.within(|| Socket::new(NETLINK_ROUTE)).unwrap();
        socket.set_ext_ack(true).unwrap();
        socket.set_cap_ack(true).unwrap();
        Self {
            socket,
            device: ns.index(DEV),
            kind,
        }
    }

    /// The kernel answers before `send` returns, so a missing answer is one it could not allocate.
    fn request(&self, kind: u16, flags: u16, body: &[u8]) -> Result<(), Refusal> {
        const FIRST_ATTRIBUTE: usize = 36;
        const NLMSGERR_ATTR_MSG: u16 = 1;
        let flags = flags | (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        socket::send(
            self.socket.as_raw_fd(),
            &message(kind, flags, body),
            MsgFlags::empty(),
        )?;
        let mut reply = [0; 512];
        socket::recv(self.socket.as_raw_fd(), &mut reply, MsgFlags::MSG_DONTWAIT)?;
        let error = i32::from_ne_bytes(reply[16..20].try_into().unwrap());
        if error == 0 {
            return Ok(());
        }
        let mut refusal = Refusal::from(Errno::from_raw(-error));
        let (header, text) = reply[FIRST_ATTRIBUTE..].split_at(4);
        if header[2..] == NLMSGERR_ATTR_MSG.to_ne_bytes() {
            refusal.message = text
                .iter()
                .take_while(|&&byte| byte != 0)
                .map(|&byte| char::from(byte))
                .collect();
        }
        Err(refusal)
    }

    pub fn add(&self, attributes: &[u8]) -> Result<(), Refusal> {
        self.request(
            libc::RTM_NEWQDISC,
            CREATE,
            &about(self.kind, self.device, attributes),
        )
    }

    /// With no parent named, the handle finds it wherever it hangs.
    pub fn change(&self, attributes: &[u8]) -> Result<(), Refusal> {
        let mut body = about(self.kind, self.device, attributes);
        body[12..16].fill(0);
        self.request(libc::RTM_NEWQDISC, 0, &body)
    }

    /// The kernel's list of qdiscs, with their statistics.
    pub fn dump(&self) -> Vec<u8> {
        let flags = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;
        let request = message(libc::RTM_GETQDISC, flags, &[0; 20]);
        self.socket.send(&request, 0).unwrap();
        // It comes in parts, and ends with a message of 20 bytes.
        let (mut all, done) = (Vec::new(), (libc::NLMSG_DONE as u16).to_ne_bytes());
        while all.len() < 20 || all[all.len() - 16..][..2] != done {
            all.extend(self.socket.recv_from_full().unwrap().0);
        }
        all
    }

    pub fn delete(&self) -> Result<(), Refusal> {
        self.request(libc::RTM_DELQDISC, 0, &about(self.kind, self.device, &[]))
    }

    /// `ip` cannot make a PPP device, which lives as long as this open `/dev/ppp`.
    pub fn add_ppp(&self, name: &str, owner: &std::fs::File) {
        const IFLA_PPP_DEV_FD: u16 = 1;
        let data = attribute(IFLA_PPP_DEV_FD, &owner.as_raw_fd().to_ne_bytes());
        let info = [
            attribute(libc::IFLA_INFO_KIND, b"ppp\0"),
            attribute(libc::IFLA_INFO_DATA, &data),
        ];
        let name = attribute(libc::IFLA_IFNAME, format!("{name}\0").as_bytes());
        let body = [
            vec![0; 16],
            name,
            attribute(libc::IFLA_LINKINFO, &info.concat()),
        ]
        .concat();
        self.request(libc::RTM_NEWLINK, CREATE, &body).unwrap();
    }
}
