use percent_encoding::percent_decode;

/// The fields of a form or a query string.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Form(Vec<(String, String)>);

impl Form {
    /// Reads `application/x-www-form-urlencoded`. Returns `None` if the form is not UTF-8, because
    /// replacing the bad bytes would change the sender's message.
    pub fn parse(encoded: &[u8]) -> Option<Self> {
        percent_decode(encoded).decode_utf8().ok()?;
        Some(
            url::form_urlencoded::parse(encoded.trim_ascii())
                .into_owned()
                .collect(),
        )
    }

    /// The first value of a field.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// Every value of a field.
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self.0.iter().filter(move |(field, _)| field == name);
        named.map(|(_, value)| value.as_str())
    }

    /// Whether the form has no fields.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Appends the fields of `other`, so that [`Form::get`] prefers this form's values.
    pub fn or(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }
}

impl FromIterator<(String, String)> for Form {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(fields: I) -> Self {
        Self(Vec::from_iter(fields))
    }
}
