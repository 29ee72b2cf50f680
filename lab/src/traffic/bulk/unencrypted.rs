// SPDX-License-Identifier: GPL-2.0-only
//! QUIC's handshake with the sizes and round trips of TLS 1.3, and no cryptography.
//!
//! A scheduler cannot tell the difference, and an emulated CPU spends its time on the network.
//! These packets never leave the lab.

use std::any::Any;

use bytes::BytesMut;
use noq_proto::crypto::{
    ClientConfig, CryptoError, ExportKeyingMaterialError, HandshakeTokenKey, HeaderKey, HmacKey,
    KeyPair, Keys, PacketKey, ServerConfig, Session, UnsupportedVersion,
};
use noq_proto::transport_parameters::TransportParameters;
use noq_proto::{ConnectError, ConnectionId, PathId, Side, TransportError};

const TAG_BYTES: usize = 16;

/// One message of the handshake.
struct Message {
    bytes: usize,
    /// It is sent once so many of the other end's have come.
    after: usize,
    has_parameters: bool,
    /// What follows it uses the next keys.
    new_keys: bool,
}

const fn message(bytes: usize, after: usize, has_parameters: bool, new_keys: bool) -> Message {
    Message {
        bytes,
        after,
        has_parameters,
        new_keys,
    }
}

/// Hello, a silent change of keys, and Finished.
const CLIENT: &[Message] = &[
    message(517, 0, true, false),
    message(0, 1, false, true),
    message(36, 2, false, true),
];
/// Hello, and the certificates.
const SERVER: &[Message] = &[message(90, 1, false, true), message(3000, 1, true, true)];

/// Stands for every key and setting that QUIC asks for.
pub struct Unencrypted;

struct Handshake {
    side: Side,
    own_parameters: Vec<u8>,
    sent: usize,
    received: Vec<u8>,
}

fn script(side: Side) -> &'static [Message] {
    if side.is_client() { CLIENT } else { SERVER }
}

fn packet_keys() -> KeyPair<Box<dyn PacketKey>> {
    KeyPair {
        local: Box::new(Unencrypted),
        remote: Box::new(Unencrypted),
    }
}

fn keys() -> Keys {
    Keys {
        header: KeyPair {
            local: Box::new(Unencrypted),
            remote: Box::new(Unencrypted),
        },
        packet: packet_keys(),
    }
}

impl Handshake {
    fn start(side: Side, parameters: &TransportParameters) -> Box<dyn Session> {
        let mut own_parameters = Vec::new();
        parameters.write(&mut own_parameters);
        Box::new(Self {
            side,
            own_parameters,
            sent: 0,
            received: Vec::new(),
        })
    }

    /// The other end's messages that have come whole.
    fn heard(&self) -> impl Iterator<Item = (&Message, &[u8])> {
        let mut rest = &self.received[..];
        let audible = script(!self.side).iter().filter(|m| m.bytes > 0);
        audible.map_while(move |message| Some((message, rest.split_off(..message.bytes)?)))
    }
}

impl Session for Handshake {
    fn initial_keys(&self, _: ConnectionId, _: Side) -> Keys {
        keys()
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        None
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        None
    }

    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        None
    }

    fn early_data_accepted(&self) -> Option<bool> {
        Some(false)
    }

    fn is_handshaking(&self) -> bool {
        self.received.len() < script(!self.side).iter().map(|m| m.bytes).sum()
    }

    fn read_handshake(&mut self, bytes: &[u8]) -> Result<bool, TransportError> {
        self.received.extend(bytes);
        Ok(false)
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        let Some((_, bytes)) = self.heard().find(|(message, _)| message.has_parameters) else {
            return Ok(None);
        };
        let length = usize::from(u16::from_be_bytes([bytes[0], bytes[1]]));
        let parameters = TransportParameters::read(self.side, &mut &bytes[2..2 + length]);
        Ok(Some(parameters?))
    }

    fn write_handshake(&mut self, buffer: &mut Vec<u8>) -> Option<Keys> {
        let next = script(self.side).get(self.sent);
        let message = next.filter(|message| self.heard().count() >= message.after)?;
        self.sent += 1;
        let end = buffer.len() + message.bytes;
        if message.has_parameters {
            buffer.extend((self.own_parameters.len() as u16).to_be_bytes());
            buffer.extend(&self.own_parameters);
        }
        buffer.resize(end, 0);
        message.new_keys.then(keys)
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        Some(packet_keys())
    }

    fn is_valid_retry(&self, _: ConnectionId, _: &[u8], _: &[u8]) -> bool {
        false
    }

    fn export_keying_material(
        &self,
        _: &mut [u8],
        _: &[u8],
        _: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        Err(ExportKeyingMaterialError)
    }
}

impl ClientConfig for Unencrypted {
    fn start_session(
        &self,
        _: u32,
        _: &str,
        parameters: &TransportParameters,
    ) -> Result<Box<dyn Session>, ConnectError> {
        Ok(Handshake::start(Side::Client, parameters))
    }
}

impl ServerConfig for Unencrypted {
    fn initial_keys(&self, _: u32, _: ConnectionId) -> Result<Keys, UnsupportedVersion> {
        Ok(keys())
    }

    fn retry_tag(&self, _: u32, _: ConnectionId, _: &[u8]) -> [u8; TAG_BYTES] {
        [0; TAG_BYTES]
    }

    fn start_session(&self, _: u32, parameters: &TransportParameters) -> Box<dyn Session> {
        Handshake::start(Side::Server, parameters)
    }
}

impl PacketKey for Unencrypted {
    fn encrypt(&self, _: PathId, _: u64, _: &mut [u8], _: usize) {}

    fn decrypt(&self, _: PathId, _: u64, _: &[u8], data: &mut BytesMut) -> Result<(), CryptoError> {
        data.truncate(data.len().checked_sub(TAG_BYTES).ok_or(CryptoError)?);
        Ok(())
    }

    fn tag_len(&self) -> usize {
        TAG_BYTES
    }

    fn confidentiality_limit(&self) -> u64 {
        u64::MAX
    }

    fn integrity_limit(&self) -> u64 {
        u64::MAX
    }
}

impl HeaderKey for Unencrypted {
    fn decrypt(&self, _: usize, _: &mut [u8]) {}

    fn encrypt(&self, _: usize, _: &mut [u8]) {}

    fn sample_size(&self) -> usize {
        TAG_BYTES
    }
}

impl HmacKey for Unencrypted {
    /// Not zeros: a packet that ends in this signature resets the connection.
    fn sign(&self, _: &[u8], signature: &mut [u8]) {
        signature.fill(0xff);
    }

    fn signature_len(&self) -> usize {
        TAG_BYTES
    }

    fn verify(&self, _: &[u8], _: &[u8]) -> Result<(), CryptoError> {
        Ok(())
    }
}

impl HandshakeTokenKey for Unencrypted {
    fn seal(&self, _: u128, _: &mut Vec<u8>) -> Result<(), CryptoError> {
        Ok(())
    }

    fn open<'a>(&self, _: u128, token: &'a mut [u8]) -> Result<&'a [u8], CryptoError> {
        Ok(token)
    }
}
