//! Geo queries, on `GeoPoint` and `Polygon` fields. Circles lie on a sphere. Boxes and polygons lie on
//! the flat grid of latitude and longitude.

use serde_json::{Map, Value};

use super::unsupported;
use crate::parse::InvalidRequest;

/// The keys that give the radius for `$nearSphere`, each with the Earth's radius in the key's unit.
pub(super) const MAX_DISTANCES: [(&str, f64); 4] = [
    ("$maxDistance", 1.0),
    ("$maxDistanceInRadians", 1.0),
    ("$maxDistanceInMiles", 3959.0),
    ("$maxDistanceInKilometers", 6371.0),
];

#[derive(Clone, Debug)]
pub(super) enum GeoTest {
    InCircle {
        centre: Point,
        radians: f64,
    },
    InPolygon(Vec<Point>),
    /// The field is a polygon that contains this point.
    Surrounds(Point),
}

/// In degrees.
#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    latitude: f64,
    longitude: f64,
}

impl GeoTest {
    /// Reads `$nearSphere`. The radius is among the field's other `operators`.
    pub(super) fn near_sphere(
        centre: &Value,
        operators: &Map<String, Value>,
    ) -> Result<Self, InvalidRequest> {
        let mut given = MAX_DISTANCES
            .iter()
            .filter_map(|(key, earth)| Some((operators.get(*key)?, earth)));
        // Without a distance, Parse only sorts the results. A push would reach everyone.
        let (Some((distance, earth)), None) = (given.next(), given.next()) else {
            return Err(unsupported(
                "$nearSphere needs one $maxDistance, since results are not sorted by distance",
            ));
        };
        Self::circle(centre, distance.as_f64().map(|distance| distance / earth))
    }

    /// Reads the operand of `$within`.
    pub(super) fn within(operand: &Value) -> Result<Self, InvalidRequest> {
        let Some(("$box", Value::Array(corners))) = only_entry(operand) else {
            return Err(unsupported("$within takes a $box"));
        };
        let [west, east] = points(corners)?[..] else {
            return Err(unsupported("$box takes two corners"));
        };
        // MongoDB would swap the corners, and so select the rest of the globe.
        if west.longitude > east.longitude {
            return Err(unsupported(
                "$box takes its western corner first; to cross longitude 180, join two boxes with $or",
            ));
        }
        let at = |latitude, corner| Point { latitude, ..corner };
        Ok(Self::InPolygon(vec![
            west,
            at(east.latitude, west),
            east,
            at(west.latitude, east),
        ]))
    }

    /// Reads the operand of `$geoWithin`.
    pub(super) fn geo_within(operand: &Value) -> Result<Self, InvalidRequest> {
        match only_entry(operand) {
            Some(("$centerSphere", circle)) => Self::circle(&circle[0], circle[1].as_f64()),
            Some(("$polygon", polygon)) => {
                match polygon.as_array().or_else(|| coordinates(polygon)) {
                    Some(corners) if corners.len() >= 3 => points(corners).map(Self::InPolygon),
                    _ => Err(unsupported("$polygon takes at least three points")),
                }
            }
            _ => Err(unsupported(
                "$geoWithin takes a $centerSphere or a $polygon",
            )),
        }
    }

    /// Reads the operand of `$geoIntersects`.
    pub(super) fn geo_intersects(operand: &Value) -> Result<Self, InvalidRequest> {
        match only_entry(operand) {
            Some(("$point", point)) => Point::parse(point).map(Self::Surrounds),
            _ => Err(unsupported("$geoIntersects takes a $point")),
        }
    }

    fn circle(centre: &Value, radians: Option<f64>) -> Result<Self, InvalidRequest> {
        let centre = Point::parse(centre)?;
        match radians {
            Some(radians @ 0.0..) => Ok(Self::InCircle { centre, radians }),
            _ => Err(unsupported("a distance must be a number, and not negative")),
        }
    }

    pub(super) fn matches(&self, field: &Value) -> bool {
        match self {
            Self::InCircle { centre, radians } => {
                Point::of_object(field).is_some_and(|point| point.angle_to(*centre) <= *radians)
            }
            Self::InPolygon(corners) => {
                Point::of_object(field).is_some_and(|point| point.is_in(corners))
            }
            Self::Surrounds(point) => stored_polygon(field).is_some_and(|area| point.is_in(&area)),
        }
    }
}

impl Point {
    /// Reads a point in a query. As in Parse Server, a pair there has the longitude first.
    fn parse(operand: &Value) -> Result<Self, InvalidRequest> {
        let point = match operand.as_array().map(Vec::as_slice) {
            Some([longitude, latitude]) => Self::new(latitude, longitude),
            _ => Self::of_object(operand),
        };
        point.ok_or_else(|| {
            unsupported(
                "a point must be a GeoPoint or [longitude, latitude], with a latitude from -90 to 90 \
                 and a longitude from -180 to 180",
            )
        })
    }

    fn of_object(object: &Value) -> Option<Self> {
        Self::new(&object["latitude"], &object["longitude"])
    }

    fn new(latitude: &Value, longitude: &Value) -> Option<Self> {
        let degrees = |value: &Value, most| value.as_f64().filter(|degrees| degrees.abs() <= most);
        Some(Self {
            latitude: degrees(latitude, 90.0)?,
            longitude: degrees(longitude, 180.0)?,
        })
    }

    /// The great-circle distance in radians, by the haversine formula.
    fn angle_to(self, other: Self) -> f64 {
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let cosines = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let sum = haversine(self.latitude - other.latitude)
            + cosines * haversine(self.longitude - other.longitude);
        2.0 * sum.sqrt().min(1.0).asin()
    }

    /// A point is inside if it lies on an edge, or has an odd number of edges to its east.
    fn is_in(self, corners: &[Self]) -> bool {
        let relative = |corner: &Self| {
            (
                corner.longitude - self.longitude,
                corner.latitude - self.latitude,
            )
        };
        let ends = corners.iter().cycle().skip(1).map(relative);
        let mut is_inside = false;
        for ((x1, y1), (x2, y2)) in corners.iter().map(relative).zip(ends) {
            let cross_product = x1 * y2 - x2 * y1;
            if cross_product == 0.0 && x1 * x2 <= 0.0 && y1 * y2 <= 0.0 {
                return true;
            }
            is_inside ^= (y1 > 0.0) != (y2 > 0.0) && (cross_product > 0.0) == (y2 > y1);
        }
        is_inside
    }
}

fn points(operands: &[Value]) -> Result<Vec<Point>, InvalidRequest> {
    operands.iter().map(Point::parse).collect()
}

/// The SDKs store a polygon as pairs with the latitude first.
fn stored_polygon(field: &Value) -> Option<Vec<Point>> {
    let corner = |pair: &Value| Point::new(&pair[0], &pair[1]).or_else(|| Point::of_object(pair));
    coordinates(field)?.iter().map(corner).collect()
}

fn coordinates(polygon: &Value) -> Option<&Vec<Value>> {
    polygon["coordinates"]
        .as_array()
        .filter(|_| polygon["__type"] == "Polygon")
}

fn only_entry(operand: &Value) -> Option<(&str, &Value)> {
    let object = operand.as_object().filter(|object| object.len() == 1)?;
    let (key, value) = object.iter().next()?;
    Some((key, value))
}
