//! The words of a setting, however they are typed.

use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error};
use toml::Value;

/// For `deserialize_with`: reads a word, or a list of them, in any letter case and with hyphens
/// in place of underscores.
pub fn any_case<'de, D: Deserializer<'de>, T: DeserializeOwned>(input: D) -> Result<T, D::Error> {
    let value = folded(Value::deserialize(input)?);
    T::deserialize(value).map_err(|error| D::Error::custom(error.message()))
}

fn folded(value: Value) -> Value {
    match value {
        Value::String(word) => word.trim().to_ascii_lowercase().replace(['-', ' '], "_").into(),
        Value::Array(words) => Value::Array(words.into_iter().map(folded).collect()),
        other => other,
    }
}
