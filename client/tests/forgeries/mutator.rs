//! Every small alteration of a protobuf message. It works on the wire format, and so needs no schema.

use std::collections::HashSet;

use prost::encoding::{decode_varint, encode_varint};

/// No message that a client verifies has a field with a higher number.
const LAST_FIELD: u64 = 8;
const VARINT: u64 = 0;
const LENGTH_DELIMITED: u64 = 2;

#[derive(Clone)]
enum Value {
    Integer(u64),
    Bytes(Vec<u8>),
    Message(Vec<Field>),
}

type Field = (u64, Value);

/// `None` if `input` is no message. That tells a nested message from a digest or a proof's encoding.
fn parse(mut input: &[u8]) -> Option<Vec<Field>> {
    let mut fields = Vec::new();
    while !input.is_empty() {
        let key = decode_varint(&mut input).ok()?;
        let integer = decode_varint(&mut input).ok()?;
        let value = match (key >> 3, key & 7) {
            (1..=LAST_FIELD, VARINT) => Value::Integer(integer),
            (1..=LAST_FIELD, LENGTH_DELIMITED) => {
                let bytes = input.split_off(..integer as usize)?;
                parse(bytes).map_or_else(|| Value::Bytes(bytes.to_vec()), Value::Message)
            }
            _ => return None,
        };
        fields.push((key >> 3, value));
    }
    Some(fields)
}

fn encode(fields: &[Field]) -> Vec<u8> {
    let mut out = Vec::new();
    for (number, value) in fields {
        let bytes = match value {
            Value::Integer(integer) => {
                encode_varint(number << 3 | VARINT, &mut out);
                encode_varint(*integer, &mut out);
                continue;
            }
            Value::Bytes(bytes) => bytes,
            Value::Message(inner) => &encode(inner),
        };
        encode_varint(number << 3 | LENGTH_DELIMITED, &mut out);
        encode_varint(bytes.len() as u64, &mut out);
        out.extend_from_slice(bytes);
    }
    out
}

/// Copies of `fields`, in each of which `alter` has replaced one value at any depth.
fn with_one_altered(fields: &[Field], alter: fn(&Value) -> Vec<Value>) -> Vec<Vec<Field>> {
    let mut copies = Vec::new();
    for (at, (_, value)) in fields.iter().enumerate() {
        let mut altered = alter(value);
        if let Value::Message(inner) = value {
            altered.extend(with_one_altered(inner, alter).into_iter().map(Value::Message));
        }
        for value in altered {
            let mut copy = fields.to_vec();
            copy[at].1 = value;
            copies.push(copy);
        }
    }
    copies
}

/// Each field is dropped, doubled, or swapped with the next. Each field that could be there is added.
fn rearranged(fields: &[Field]) -> Vec<Vec<Field>> {
    let mut copies = Vec::new();
    for at in 0..fields.len() {
        copies.push([&fields[..at], &fields[at + 1..]].concat());
        copies.push([&fields[..=at], &fields[at..]].concat());
        let mut swapped = fields.to_vec();
        swapped.swap(at, (at + 1) % fields.len());
        copies.push(swapped);
    }
    let nested = Value::Message(vec![(2, Value::Bytes(b"forged".to_vec()))]);
    for number in 1..=LAST_FIELD {
        for value in [Value::Integer(1), Value::Integer(999), Value::Bytes(vec![1]), nested.clone()]
        {
            copies.push([fields, &[(number, value)]].concat());
        }
    }
    copies
}

fn other_values(value: &Value) -> Vec<Value> {
    match value {
        Value::Integer(it) => [it - 1, it + 1, u64::MAX].map(Value::Integer).to_vec(),
        Value::Bytes(bytes) => {
            let (longer, mut flipped) = ([bytes, &[0][..]].concat(), bytes.clone());
            flipped[bytes.len() - 1] ^= 1;
            [bytes[..bytes.len() - 1].to_vec(), longer, flipped].map(Value::Bytes).to_vec()
        }
        Value::Message(fields) => rearranged(fields).into_iter().map(Value::Message).collect(),
    }
}

fn with_each_byte_flipped(value: &Value) -> Vec<Value> {
    let Value::Bytes(bytes) = value else { return Vec::new() };
    let flip = |at: usize| {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        Value::Bytes(flipped)
    };
    (0..bytes.len()).map(flip).collect()
}

/// Those of `copies` that are messages of the same type, and differ from `message` and each other.
fn distinct<M: prost::Message + Default>(message: &M, copies: Vec<Vec<Field>>) -> Vec<M> {
    let mut seen = HashSet::from([message.encode_to_vec()]);
    let decoded = copies.iter().filter_map(|fields| M::decode(&encode(fields)[..]).ok());
    decoded.filter(|mutant| seen.insert(mutant.encode_to_vec())).collect()
}

/// Each has one field altered, added, dropped, doubled or moved.
pub fn field_mutants<M: prost::Message + Default>(message: &M) -> Vec<M> {
    let fields = parse(&message.encode_to_vec()).unwrap();
    distinct(message, [rearranged(&fields), with_one_altered(&fields, other_values)].concat())
}

/// Each has one bit flipped. There is one for every byte of every digest, transaction and encoding.
pub fn byte_mutants<M: prost::Message + Default>(message: &M) -> Vec<M> {
    let fields = parse(&message.encode_to_vec()).unwrap();
    distinct(message, with_one_altered(&fields, with_each_byte_flipped))
}
