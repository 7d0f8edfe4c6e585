// Command hang stands for an init that never gets anywhere.
package main

import "time"

func main() { time.Sleep(1 << 62) }
