import Foundation
import XCTest

@testable import JLCM

private let sample = """
    {"format": "jlcm-bundle", "version": 1, "name": "tiny", "kind": "decoder", "target": "onnx",
     "checksum": "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef",
     "decoder": {"context": 64, "prefill_chunk": 8, "vocab_size": 320, "stop_ids": [1]},
     "chat": {"template": null, "sampling": {"top_k": 5}}, "self_check": null,
     "plan": {"peak_bytes": 1048576000, "private_bytes": 314572800, "estimate": false},
     "requires": {"ios": "16.4"}, "files": {"my_model.onnx": {"bytes": 3}},
     "runtime": {"model": "my_model.onnx", "onnxruntime": "1.23", "uses_kernel": true,
      "input_ids": "a", "attention_mask": "b", "logits_to_keep": "c", "logits": "d",
      "cache": {"layers": 2, "shape": [1, 2, 64, 16], "type": "float32", "past_key": "e%d",
       "past_value": "f%d", "present_key": "g%d", "present_value": "h%d"}}}
    """

final class BundleTests: XCTestCase {
    private let folder = FileManager.default.temporaryDirectory
        .appendingPathComponent(UUID().uuidString)

    override func setUpWithError() throws {
        try FileManager.default.createDirectory(at: folder, withIntermediateDirectories: true)
        try Data([1, 2, 3]).write(to: folder.appendingPathComponent("my_model.onnx"))
    }

    override func tearDownWithError() throws {
        try FileManager.default.removeItem(at: folder)
    }

    private func makeBundle(edits: [String: String] = [:]) throws -> ModelBundle {
        var text = sample
        for (old, new) in edits {
            text = text.replacingOccurrences(of: old, with: new)
        }
        try Data(text.utf8).write(to: folder.appendingPathComponent("jlcm.json"))
        return try ModelBundle(folder: folder)
    }

    private func phone(
        ios: String = "16.10.0", onnx: String = "1.24.2", ram: Int = 2000, limit: Int? = 1300
    ) -> Device {
        Device(ios: ios, onnxRuntime: onnx, ramBytes: ram << 20, limitBytes: limit.map { $0 << 20 })
    }

    func testNamesOfFilesAndSettingsKeepTheirUnderscores() throws {
        let bundle = try makeBundle()
        XCTAssertEqual(bundle.manifest.sampling, Sampling(topK: 5))
        XCTAssertEqual(try bundle.url(of: "my_model.onnx").lastPathComponent, "my_model.onnx")
    }

    func testAFolderWithoutAManifestIsRefused() {
        assertRefused("no jlcm.json") { try ModelBundle(folder: folder) }
    }

    func testEachFaultIsRefusedWithItsReason() {
        let faults: [(String, String, String)] = [
            ("jlcm-bundle", "jlcm-compressed", "Make a bundle"),
            ("\"version\": 1", "\"version\": 3", "format version 3"),
            ("\"kind\": \"decoder\"", "\"kind\": \"module\"", "not a language model"),
            ("\"onnx\"", "\"executorch\"", "does not run executorch"),
            ("\"chat\"", "\"other\"", "no tokenizer"),
            ("\"plan\"", "\"other\"", "lacks plan"),
            ("}}}", "", "damaged"),
            ("\"prefill_chunk\": 8", "\"prefill_chunk\": 0", "not positive"),
            ("0123456789abcdef", "../../../../../.", "checksum"),
            ("\"bytes\": 3", "\"bytes\": 4", "wrong size"),
            ("my_model", "absent", "missing"),
            ("my_model", "../my_model", "outside its folder"),
            ("my_model", "/my_model", "outside its folder"),
        ]
        for (old, new, reason) in faults {
            assertRefused(reason) { try makeBundle(edits: [old: new]) }
        }
    }

    func testOnlyListedFilesCanBeOpened() throws {
        let bundle = try makeBundle()
        assertRefused("does not list") { try bundle.url(of: "jlcm.json") }
    }

    func testAPhoneThatIsLargeAndNewEnoughIsAdmitted() throws {
        let bundle = try makeBundle()
        for device in [phone(), phone(ios: "16.4.0"), phone(limit: nil)] {
            try device.admit(bundle)
            XCTAssertNil(device.warning(for: bundle.manifest.plan))
        }
    }

    func testAPhoneThatCannotRunTheBundleIsToldWhy() throws {
        let bundle = try makeBundle()
        assertRefused("needs iOS 16.4") { try phone(ios: "16.3.1").admit(bundle) }
        assertRefused("needs ONNX Runtime 1.23") { try phone(onnx: "1.9.0").admit(bundle) }
        assertRefused("999 MB of RAM") { try phone(ram: 999).admit(bundle) }
        assertRefused("allows this app 299 MB") { try phone(limit: 299).admit(bundle) }
        let android = try makeBundle(edits: ["\"ios\"": "\"android_api\""])
        assertRefused("not for iOS") { try phone().admit(android) }
    }

    func testMappedWeightsPastTheLimitOnlyWarn() throws {
        let bundle = try makeBundle()
        try phone(limit: 300).admit(bundle)
        XCTAssertNotNil(phone(limit: 300).warning(for: bundle.manifest.plan))
    }
}
