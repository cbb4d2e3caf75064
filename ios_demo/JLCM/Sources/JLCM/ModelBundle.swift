import Foundation

enum Runtime: Sendable {
    case onnx(OnnxRuntime)
    case coreML(CoreMLRuntime)
}

/// A folder that `jlcm export` wrote, holding a language model that this app knows how to run.
struct ModelBundle: Sendable {
    static let manifestName = "jlcm.json"
    static let format = "jlcm-bundle"
    static let newestVersion = 2
    static let kind = "decoder"
    static let manifestLimit = 64 << 20

    let manifest: Manifest
    let runtime: Runtime
    private let folder: URL

    /// Reads the manifest, and checks that each file is there at its size. No weights are read.
    init(folder: URL) throws {
        let path = folder.appendingPathComponent(Self.manifestName)
        guard let size = fileSize(path) else {
            throw ChatError("This folder has no jlcm.json. Pick one that jlcm export wrote.")
        }
        guard size <= Self.manifestLimit else { throw damaged("it is too large") }
        let data = try Data(contentsOf: path)
        self.folder = folder
        runtime = try Self.readRuntime(data)
        manifest = try parse(Manifest.self, data)
        guard manifest.chat != nil else {
            throw ChatError("The bundle has no tokenizer. Compress a checkpoint that has one.")
        }
        try checkSizes()
        try checkFiles()
    }

    /// The place of a file, or of a folder of files, that the manifest lists.
    func url(of name: String) throws -> URL {
        let parts = name.split(separator: "/", omittingEmptySubsequences: false)
        guard !parts.contains(where: { $0.isEmpty || $0 == ".." }), !name.utf8.contains(0) else {
            throw ChatError("jlcm.json names \(name), outside its folder. Do not use this bundle.")
        }
        guard manifest.files.keys.contains(where: { $0 == name || $0.hasPrefix(name + "/") }) else {
            throw damaged("it does not list \(name)")
        }
        return folder.appendingPathComponent(name)
    }

    private static func readRuntime(_ data: Data) throws -> Runtime {
        let header = try parse(Header.self, data)
        guard header.format == format else {
            throw ChatError("This is a \(header.format) folder. Make a bundle with jlcm export.")
        }
        guard header.version <= newestVersion else {
            throw ChatError(
                "The bundle has format version \(header.version), and this app reads up to "
                    + "\(newestVersion). Build the app from a newer jlcm.")
        }
        let purpose = try parse(Purpose.self, data)
        guard purpose.kind == kind else {
            throw ChatError("This bundle is not a language model. Pick one that is.")
        }
        switch purpose.target {
        case "onnx":
            return try .onnx(parse(RuntimeSection<OnnxRuntime>.self, data).runtime)
        case "coreml":
            return try .coreML(parse(RuntimeSection<CoreMLRuntime>.self, data).runtime)
        default:
            throw ChatError(
                "This app does not run \(purpose.target). Export with --to coreml or --to onnx.")
        }
    }

    private func checkSizes() throws {
        let limits = manifest.decoder
        var sizes = [limits.context, limits.prefillChunk, limits.vocabSize]
        switch runtime {
        case .onnx(let section):
            sizes += [section.buffers.count] + section.buffers.flatMap(\.shape)
        case .coreML(let section):
            guard section.prefill.tokens > 0, section.decode.tokens > 0,
                section.prefill.blocks.count == section.decode.blocks.count
            else { throw damaged("its functions do not fit together") }
        }
        guard sizes.allSatisfy({ $0 > 0 }) else { throw damaged("a size is not positive") }
        // The app names a folder after it.
        guard manifest.checksum.count == 64, manifest.checksum.allSatisfy(\.isHexDigit) else {
            throw damaged("its checksum is not a SHA-256")
        }
    }

    private func checkFiles() throws {
        for (name, listed) in manifest.files {
            let size = try fileSize(url(of: name))
            if size != listed.bytes {
                let fault = size == nil ? "missing" : "the wrong size"
                throw ChatError("\(name) is \(fault). Copy the bundle to the phone again.")
            }
        }
    }
}

private func fileSize(_ url: URL) -> Int? {
    let values = try? url.resolvingSymlinksInPath().resourceValues(forKeys: [.fileSizeKey])
    return values?.fileSize
}

private func damaged(_ cause: String) -> ChatError {
    ChatError("jlcm.json is damaged: \(cause). Copy or export the bundle again.")
}

private func parse<Content: Decodable>(_ type: Content.Type, _ data: Data) throws -> Content {
    let decoder = JSONDecoder()
    decoder.keyDecodingStrategy = .convertFromSnakeCase  // It leaves a dictionary's keys alone.
    do {
        return try decoder.decode(type, from: data)
    } catch DecodingError.keyNotFound(let key, _) {
        throw damaged("it lacks \(key.stringValue)")
    } catch {
        throw damaged("it is not the JSON that jlcm writes")
    }
}
