use cubbyhole_rules::syntax::common_fault;
use serde::de::IgnoredAny;

#[test]
fn common_faults_in_json_are_named_with_their_place_whatever_is_parsed() {
    for (source, cause, line, column) in [
        ("{\"é\": 1,}", "trailing comma", 1, 8),
        ("{\r\n  \"a\": [\r\n    1,\r\n  ]\r\n}", "trailing comma", 3, 6),
        ("{\"a\": {\"b\": 1 ,\n\n}}", "trailing comma", 1, 15),
        ("{},\n", "trailing comma", 1, 3),
        ("{\"a\": 1 // one\n}", "comment", 1, 9),
        ("{'a': 1}", "single quotes", 1, 2),
        ("[1, True]", "`true`", 1, 5),
        ("[NaN]", "`NaN`", 1, 2),
        ("{\"a\": 1, b: 2}", "double quotes", 1, 10),
        (r#""C:\Users""#, "backslash", 1, 5),
        (r#""it\'s""#, "escape", 1, 5),
    ] {
        let skipped = serde_json::from_str::<IgnoredAny>(source).unwrap_err();
        let built = serde_json::from_str::<serde_json::Value>(source).unwrap_err();
        for error in [skipped, built] {
            let fault = common_fault(source, &error).expect(source);
            assert!(fault.cause.contains(cause), "{source}: {fault:?}");
            assert_eq!((fault.line, fault.column), (line, column), "{source}");
        }
    }
    for source in ["", "[1,,2]", "{\"a\": \",}", "[1 2]", "[é]"] {
        let error = serde_json::from_str::<IgnoredAny>(source).unwrap_err();
        assert_eq!(common_fault(source, &error), None, "{source}");
    }
}
