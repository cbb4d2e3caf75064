import Foundation
import XCTest

@testable import JLCM

final class CacheFolderTests: XCTestCase {
    private let files = FileManager.default
    private let cache = FileManager.default.temporaryDirectory.appendingPathComponent(
        UUID().uuidString)

    override func tearDownWithError() throws {
        try files.removeItem(at: cache)
    }

    private func folders(afterOpening name: String) throws -> [String] {
        _ = try CacheFolder(named: name, in: cache)
        return try files.contentsOfDirectory(atPath: cache.path).sorted()
    }

    func testAFolderStaysUntilItsLastHolderHasGone() throws {
        var holders = try (0..<2).map { _ in try CacheFolder(named: "a", in: cache) }
        XCTAssertEqual(try folders(afterOpening: "b"), ["a", "b"])
        holders.removeLast()
        XCTAssertEqual(try folders(afterOpening: "c"), ["a", "c"])
        holders.removeLast()
        XCTAssertEqual(try folders(afterOpening: "c"), ["c"])
    }

    func testOpeningAFolderAgainKeepsItsFiles() throws {
        let file = try CacheFolder(named: "a", in: cache).url.appendingPathComponent("compiled")
        try Data([1]).write(to: file)
        XCTAssertEqual(try folders(afterOpening: "a"), ["a"])
        XCTAssertEqual(try Data(contentsOf: file), Data([1]))
    }
}
