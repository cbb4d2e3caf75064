import Foundation

#if os(iOS)
    import os
#endif

/// What this process uses now.
public struct Memory: Sendable {
    /// What counts towards iOS's limit for an app. Mapped weights do not.
    public let privateBytes: Int
    /// What is in RAM, mapped weights included.
    public let residentBytes: Int

    public static func measure() -> Memory? {
        #if canImport(Darwin)
            var info = task_vm_info_data_t()
            let words = MemoryLayout<task_vm_info_data_t>.size / MemoryLayout<integer_t>.size
            var count = mach_msg_type_number_t(words)
            let status = withUnsafeMutablePointer(to: &info) { pointer in
                pointer.withMemoryRebound(to: integer_t.self, capacity: words) { fields in
                    task_info(mach_task_self_, task_flavor_t(TASK_VM_INFO), fields, &count)
                }
            }
            guard status == KERN_SUCCESS else { return nil }
            return Memory(
                privateBytes: Int(info.phys_footprint), residentBytes: Int(info.resident_size))
        #else
            return nil
        #endif
    }

    /// The private memory at which the system ends this process, if it has such a limit.
    static func limit() -> Int? {
        #if os(iOS)
            let available = Int(os_proc_available_memory())
            if available > 0 { return available + (measure()?.privateBytes ?? 0) }
        #endif
        return nil
    }
}
